"""Bytes in, packets out. The packet record, its account and the reader that joins the folders."""
