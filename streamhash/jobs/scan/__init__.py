"""Reading and parsing sources on threads, with the results in input order."""
