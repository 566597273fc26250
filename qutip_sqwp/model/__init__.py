"""The system, read and checked once, and its equations under any light."""
