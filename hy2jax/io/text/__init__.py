"""Text files: encodings, tables, dates, and TOML or JSON checked against a schema."""
