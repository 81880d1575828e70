"""Speed, memory and accuracy measurements, and the reference answers that the tests share."""
