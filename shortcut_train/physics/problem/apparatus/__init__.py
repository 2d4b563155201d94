"""The keys of a control that say what an apparatus can play. Each is one `Restriction`, in a file of its own."""
