"""A daemon that runs one of the two networks, and agrees the pumps' power with the other's operator."""
