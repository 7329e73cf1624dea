-- Closing does not do this, and would not report a full disk.
CHECKPOINT stored
