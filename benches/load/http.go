package main

import (
	"bytes"
	"fmt"
	"math/rand"
	"os"
	"strconv"
	"time"
)

var lineEnd, headEnd = []byte("\r\n"), []byte("\r\n\r\n")

// requests builds each request in one buffer, so that sending allocates nothing.
type requests struct {
	head          []byte
	bodies, picks [][]byte
	firstID       int64
	body, whole   []byte
}

func newRequests(port int, path string, headers []string, bodies, picks string) (*requests, error) {
	r := &requests{firstID: time.Now().UnixNano()}
	r.head = fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: 127.0.0.1:%d\r\n", path, port)
	for _, header := range headers {
		r.head = fmt.Appendf(r.head, "%s\r\n", header)
	}
	r.head = append(r.head, "Content-Length: "...)
	var err error
	if r.bodies, err = readLines(bodies); err == nil && picks != "" {
		r.picks, err = readLines(picks)
	}
	return r, err
}

// build returns a request that is valid until the next call.
func (r *requests) build(serial int) []byte {
	r.body = r.body[:0]
	for rest, marked := r.bodies[serial%len(r.bodies)], true; marked; {
		var before []byte
		before, rest, marked = bytes.Cut(rest, []byte("@"))
		r.body = append(r.body, before...)
		if after, found := bytes.CutPrefix(rest, []byte("id")); found {
			r.body, rest = strconv.AppendInt(r.body, r.firstID+int64(serial), 10), after
		} else if after, found := bytes.CutPrefix(rest, []byte("pick")); found && r.picks != nil {
			r.body, rest = append(r.body, r.picks[rand.Intn(len(r.picks))]...), after
		} else if marked {
			r.body = append(r.body, '@')
		}
	}
	r.whole = strconv.AppendInt(append(r.whole[:0], r.head...), int64(len(r.body)), 10)
	r.whole = append(append(r.whole, headEnd...), r.body...)
	return r.whole
}

func readLines(path string) ([][]byte, error) {
	content, err := os.ReadFile(path)
	if err == nil && len(content) == 0 {
		err = fmt.Errorf("%s is empty", path)
	}
	return bytes.Split(bytes.TrimSpace(content), []byte("\n")), err
}

type response struct {
	ok         bool
	head, body []byte
}

// parseResponse reports whether `received` is a whole response yet.
func parseResponse(received []byte) (answer response, whole bool, err error) {
	if answer.head, answer.body, whole = bytes.Cut(received, headEnd); !whole {
		return answer, false, nil
	}
	answer.ok = bytes.HasPrefix(answer.head, []byte("HTTP/1.1 200"))
	for rest := answer.head; len(rest) > 0; {
		var line []byte
		line, rest, _ = bytes.Cut(rest, lineEnd)
		name, value, _ := bytes.Cut(line, []byte(":"))
		if bytes.EqualFold(name, []byte("content-length")) {
			length, err := strconv.Atoi(string(bytes.TrimSpace(value)))
			return answer, len(answer.body) >= length, err
		}
	}
	return answer, false, fmt.Errorf("an answer has no Content-Length:\n%s", received)
}
