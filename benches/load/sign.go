package main

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
)

func makeKey(path string) error {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return err
	}
	modulus := base64.RawURLEncoding.EncodeToString(key.N.Bytes())
	fmt.Printf(`{"keys":[{"kty":"RSA","kid":"bench","e":"AQAB","n":"%s"}]}`, modulus)
	return os.WriteFile(path, x509.MarshalPKCS1PrivateKey(key), 0o600)
}

func signLines(path string) error {
	der, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	key, err := x509.ParsePKCS1PrivateKey(der)
	if err != nil {
		return err
	}
	input, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	lines, workers := bytes.Fields(input), runtime.NumCPU()
	results := make(chan error)
	for worker := 0; worker < workers; worker++ {
		share := lines[worker*len(lines)/workers : (worker+1)*len(lines)/workers]
		go func() { results <- signEach(key, share) }()
	}
	for worker := 0; worker < workers; worker++ {
		err = errors.Join(err, <-results)
	}
	if err != nil {
		return err
	}
	_, err = os.Stdout.Write(append(bytes.Join(lines, []byte("\n")), '\n'))
	return err
}

func signEach(key *rsa.PrivateKey, lines [][]byte) error {
	for at, line := range lines {
		digest := sha256.Sum256(line)
		signature, err := rsa.SignPKCS1v15(nil, key, crypto.SHA256, digest[:])
		if err != nil {
			return err
		}
		lines[at] = fmt.Appendf(nil, "%s.%s", line, base64.RawURLEncoding.EncodeToString(signature))
	}
	return nil
}
