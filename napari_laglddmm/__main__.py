"""`python -m napari_laglddmm` is the `laglddmm` command."""

from napari_laglddmm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
