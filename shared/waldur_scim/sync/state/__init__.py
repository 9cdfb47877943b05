"""What only we remember: a module for each concern, over one `store.Store`."""
