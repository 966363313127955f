"""Laws: structures, the quadratic loss, one file for each design method, saving and running."""
