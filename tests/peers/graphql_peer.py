"""A GraphQL server made with Ariadne, which notes each payment that it really carries out."""

import asyncio

from ariadne import MutationType, QueryType, make_executable_schema
from ariadne.asgi import GraphQL
from peer import obey

SCHEMA = """
input Order { amount: Int!, to: String }
type Bank { pay(amount: Int!, to: String): Int, close: Int }
type Query { balance: Int, secrets: String }
type Mutation { pay(amount: Int = 9999, to: String): Int, order(input: Order!): Int, bank: Bank }
"""
PAID = []
query, mutation = QueryType(), MutationType()


def pay(*_, amount, to=None):
    PAID.append(amount)
    if to == "crash":
        raise RuntimeError("after the money moved")
    return amount


async def paid():
    taken, PAID[:] = PAID[:], []
    return taken


query.set_field("balance", lambda *_: 7)
mutation.set_field("pay", pay)
mutation.set_field("order", lambda *_, input: pay(**input))
mutation.set_field("bank", lambda *_: {"pay": pay})
asyncio.run(obey(paid, app=GraphQL(make_executable_schema(SCHEMA, query, mutation))))
