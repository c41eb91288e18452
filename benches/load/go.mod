module attp/benches/load

go 1.21
