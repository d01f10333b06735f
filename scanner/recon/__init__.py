"""From a scan to a colour image, with no knowledge of the sample."""
