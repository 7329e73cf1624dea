"""From the source files to cells of experience, and whether these hold enough claims."""
