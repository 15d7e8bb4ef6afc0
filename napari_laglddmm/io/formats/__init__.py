"""One module for each image format, with `read` and `write`.

It may add `members` (the files of one image), `count` or `parts` (where a file or a folder holds
several), `read_labels`, and `streams` with `write_pyramid`.
"""
