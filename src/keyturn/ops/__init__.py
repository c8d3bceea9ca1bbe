"""What the vendor's commands do: call the API, read template files and fetch released output.

Begin with `client` for the API, or with `retrieve` for how output is checked before it is shown.
`asking` and `gathering` do the same for several customers at once.
"""
