"""Importing templates from files, folders and Git. Begin with `batch`.

    batch         reads every source, and gives all the templates or names every fault
    sources       finds the files of a path or a Git address (`git`, `git_address`)
    conversion    makes one file into a template (`plain_script`, `syntax`)
    changes       compares templates with the control plane's, and finds the grants that would end

The same file must always give the same template, since any difference ends the grants on it.
"""
