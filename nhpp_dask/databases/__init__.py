"""Databases, through ADBC: their URLs, their dialects of SQL, and connections whose failures are explained."""
