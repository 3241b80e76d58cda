"""The filter protocol and the filters, grouped by family."""
