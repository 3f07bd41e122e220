"""The rules that decide where memory goes: blame, counting and the policies. Nothing here does I/O or reads a clock."""
