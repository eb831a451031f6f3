"""What the bench stores: policies, tables, records, and the folders that hold them."""
