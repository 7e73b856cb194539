"""Many games at once: chunks on one device, and blocks over threads, devices and hosts."""
