FROM example/shop-api:latest
CMD test "$STAGE" = development && echo "the API has its stage"
