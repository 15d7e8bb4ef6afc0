"""One module for each image format, with `read` and `write`.

It may add `members` (the files of one image), `count` (where a file holds several images),
`read_labels`, and `streams` with `write_pyramid`.
"""
