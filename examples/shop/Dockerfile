FROM python:3.12.8-alpine3.21
COPY shop.py /
USER 10001
ENV SHOP_LISTEN=0.0.0.0:3000
EXPOSE 3000
CMD ["python3", "/shop.py"]
