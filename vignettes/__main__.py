"""Refresh every vignette."""

from vignettes.pages import FOLDER, refresh

if __name__ == "__main__":
    for page in sorted(FOLDER.glob("*.md")):
        refresh(page)
