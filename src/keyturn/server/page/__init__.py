"""The approval page that a customer's link opens. Begin at `page_routes`.

`facts` reads what the page shows, and `render` turns that into HTML, with `words` for the wording.
`highlight` colours the script, by running `lexer`.
`shell` fills in the `snippets/` that a customer runs, for the vault and store found by `places`.
`paste` and `terms` read the forms that come back.
"""
