"""What the agent shows of itself. No decision rests on anything here.

Begin with `health`. `endpoints` serves it and the `metrics` over HTTP. `findings` turns each
cycle's result into log lines, metrics and the status that goes with the next poll.
`statement_lines` logs each statement that the agent signs.
"""
