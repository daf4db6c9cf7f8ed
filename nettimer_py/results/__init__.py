"""The form of a result: named columns, and the words that go into them."""
