"""The HTML report. Only `page` and `charts` need matplotlib."""
