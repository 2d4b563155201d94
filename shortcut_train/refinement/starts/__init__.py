"""Where solves set out: from fresh protocols, or from moves that vary a minimum which is known already."""
