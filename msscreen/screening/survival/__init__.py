"""Death from the cancer: the time after a diagnosis, with lead time integrated out."""
