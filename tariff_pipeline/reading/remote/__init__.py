"""Sources that are not on this machine: queries and object stores."""
