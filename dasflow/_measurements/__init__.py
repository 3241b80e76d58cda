"""One time's observation as a filter sees it, and the distributions of its errors."""
