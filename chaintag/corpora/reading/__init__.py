"""From a file to its sentences: detect its format, cut a sample, give each column a role, and check the result."""

from chaintag.corpora.reading.loading import read_text, text_of_records
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.reader import Reader

__all__ = ["Known", "Reader", "Reading", "read_text", "text_of_records"]
