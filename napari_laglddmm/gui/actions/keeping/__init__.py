"""Taking work out of the viewer: files, figures, scripts and projects."""
