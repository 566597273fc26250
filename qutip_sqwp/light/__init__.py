"""Wave packets, field states and pulses. Nothing here knows of a system."""
