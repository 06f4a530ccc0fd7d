"""`--teacher`: a slow and accurate model tags raw text, and a small one learns from that."""
