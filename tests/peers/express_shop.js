// A shop in Express with its default routing. GET /books gives what it has paid since the last look.
import express from "express";

const books = [];
const pay = (request, response) => {
  books.push(request.body.amount);
  response.json({ paid: request.body.amount });
};

express()
  .use(express.json())
  .post("/payments", pay)
  .post("/payments/:id", (request, response) => response.json({ noted: request.params.id }))
  .post("/users/:id/payments", pay)
  .get("/books", (_, response) => response.json(books.splice(0)))
  .listen(Number(process.argv[2]), "127.0.0.1");
