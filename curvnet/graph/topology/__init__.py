"""What is connected to what: from an estimate's likely sites to nodes and links."""
