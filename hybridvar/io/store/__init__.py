"""This package writes what hybridvar will read again. Every stored key is spelt out here."""
