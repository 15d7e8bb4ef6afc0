"""One module for each image format, with `read` and `write`.

It may add `members` (the files of one image), `count` or `parts` (where a file or a folder holds
several), `read_labels`, `write_slabs` (a stack, a few frames at a time), and `streams` with
`write_pyramid` (a large image, a few chunks at a time).
"""
