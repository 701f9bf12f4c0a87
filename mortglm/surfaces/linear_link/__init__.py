"""The Linear-Link model, and the tables that it derives from life expectancies."""
