"""Tables in text files and workbooks: from bytes to lines, to a layout, to columns."""
