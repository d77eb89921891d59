"""The fast method: tangents at a restriction point, on networks reduced to their controls."""
