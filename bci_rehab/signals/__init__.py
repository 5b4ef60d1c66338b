"""Channel names, units, filters, signal quality and fNIRS conversion."""
