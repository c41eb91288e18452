// Command load is the benchmarks' load generator, and signs their tokens. It needs Linux.
//
//	load send [FLAG]...  posts the lines of a file, checks each answer, and prints a JSON report
//	load key FILE        writes a new RSA key, and prints its JSON Web Key Set
//	load sign FILE       appends an RS256 signature to each line of standard input
package main

import (
	"errors"
	"fmt"
	"os"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "load:", err)
		os.Exit(1)
	}
}

func run(args []string) error {
	switch {
	case len(args) > 1 && args[0] == "send":
		return send(args[1:])
	case len(args) == 2 && args[0] == "key":
		return makeKey(args[1])
	case len(args) == 2 && args[0] == "sign":
		return signLines(args[1])
	}
	return errors.New("usage: load send [FLAG]... | load key FILE | load sign FILE")
}
