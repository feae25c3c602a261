"""What hybridvar writes and reads again. Every stored key is spelt out here."""
