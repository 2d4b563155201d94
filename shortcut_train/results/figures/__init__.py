"""What the report shows: its tables and its figures. `catalogue` says which figures a run gets."""
