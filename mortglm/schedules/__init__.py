"""Life-table arithmetic on plain arrays."""
