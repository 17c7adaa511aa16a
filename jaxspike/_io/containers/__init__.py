"""Binary files of named arrays, and the formats that are built on them."""
