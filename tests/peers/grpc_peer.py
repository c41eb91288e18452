"""grpcio on both sides. It writes shop.pb, the descriptor set, into its working folder."""

import asyncio
import importlib
import sys
from pathlib import Path

import grpc
from grpc_tools import protoc
from peer import ARRIVED, obey

packages = Path(protoc.__file__).parents[1]
folders = [Path(__file__).parent, packages]
outputs = ["--python_out=.", "--descriptor_set_out=shop.pb", "--include_imports"]
assert protoc.main(["protoc", *(f"-I{it}" for it in folders), *outputs, "shop.proto"]) == 0
sys.path.insert(0, ".")
shop = importlib.import_module("shop_pb2")
OPEN = []


async def pay(request, context):
    metadata = dict(context.invocation_metadata())
    ARRIVED.append({"amount": request.amount, "to": request.to, "metadata": metadata})
    if request.to in grpc.StatusCode.__members__:
        await context.abort(grpc.StatusCode[request.to], "as asked")
    context.set_trailing_metadata([("x-shop", "thanks")])
    return shop.Paid(amount=request.amount)


async def pay_many(requests, context):
    yield shop.Paid()
    async for request in requests:
        yield await pay(request, context)


async def ticks(request, context):
    for tick in range(900):
        yield shop.Paid(amount=tick)
        await asyncio.sleep(0.1)


async def status(call):
    trailers = dict(iter(await call.trailing_metadata()))
    return {"code": (await call.code()).name, "details": await call.details(), "trailers": trailers}


def encoded(message):
    """A string is the message's bytes in hex, for what no well-behaved client would send."""
    if isinstance(message, str):
        return bytes.fromhex(message)
    return shop.Payment(**message).SerializeToString()


def method(address, kind, name, **options):
    channel = grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)], **options)
    OPEN.insert(0, channel)
    return getattr(channel, kind)(f"/shop.Shop/{name}", encoded, shop.Paid.FromString)


async def unary(address, name, message, metadata, gzip=False):
    compression = grpc.Compression.Gzip if gzip else None
    stub = method(address, "unary_unary", name, compression=compression)
    return await status(stub(message, metadata=list(metadata.items())))


async def open_stream(address, name, metadata):
    """Answers once the server has spoken, which it does first."""
    if name == "Ticks":
        call = method(address, "unary_stream", name)({}, metadata=list(metadata.items()))
    else:
        call = method(address, "stream_stream", name)(metadata=list(metadata.items()))
    OPEN.append(call)
    return await read()


async def read():
    try:
        reply = await OPEN[-1].read()
    except grpc.aio.AioRpcError:
        reply = grpc.aio.EOF
    return await status(OPEN[-1]) if reply is grpc.aio.EOF else reply.amount


async def write(message):
    await OPEN[-1].write(message)
    return await read()


async def drain(close):
    if close:
        await OPEN[-1].done_writing()
    while isinstance(end := await read(), int):
        pass
    return end


async def pay_beside_idle_streams(address, metadata, streams):
    """All on one channel. A stream is open once the server has spoken on it."""
    metadata, coding = list(metadata.items()), (encoded, shop.Paid.FromString)
    async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        stream = channel.stream_stream("/shop.Shop/PayMany", *coding)
        idle = [stream(metadata=metadata) for _ in range(streams)]
        greetings = [asyncio.create_task(call.read()) for call in idle]
        await asyncio.wait(greetings, timeout=20)
        payment = channel.unary_unary("/shop.Shop/Pay", *coding)
        end = await status(payment({"amount": 100}, metadata=metadata, timeout=10))
        still_open = sum(it.done() and not call.done() for it, call in zip(greetings, idle))
        return {"code": end["code"], "open": still_open}


async def serve(port, max_streams=None):
    coding = (shop.Payment.FromString, shop.Paid.SerializeToString)
    handlers = {
        name: grpc.unary_unary_rpc_method_handler(pay, *coding)
        for name in ["Pay", "PayMoney", "Close"]
    }
    handlers["PayMany"] = grpc.stream_stream_rpc_method_handler(pay_many, *coding)
    handlers["Ticks"] = grpc.unary_stream_rpc_method_handler(ticks, *coding)
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("shop.Shop", handlers)],
        options=[("grpc.max_concurrent_streams", max_streams)] if max_streams else [],
    )
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    OPEN.insert(0, server)


async def main():
    await serve(sys.argv[1])
    await obey(unary, open_stream, write, drain, serve, pay_beside_idle_streams)


asyncio.run(main())
