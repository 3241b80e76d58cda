"""What users pass in: checked, converted, and shown back to them."""
