"""Running a command that has a permit, and storing its output.

Begin with `pool`, which hands the runner what `jobs` has made. `credentials` gets those of the
command's tier, `capture` masks, hashes and stores its streams, `run_notes` keeps where it
connected, and `confinement` says what commands must not see.
"""
