FROM maven:3.9.9-eclipse-temurin-17 AS mapper
WORKDIR /source
COPY pom.xml .
COPY src src
RUN mvn --batch-mode --quiet -Dmaven.test.skip=true package

FROM quay.io/keycloak/keycloak:26.7.3
COPY --from=mapper --chown=keycloak:keycloak /source/target/attp-keycloak-mapper.jar /opt/keycloak/providers/
# dev-file suits the demo; pass --build-arg KC_DB=postgres, say, for a real database.
ARG KC_DB=dev-file
# Image layers round a file's time, and Keycloak takes a changed time for a changed provider.
RUN touch -m --date=@1767225600 /opt/keycloak/providers/*.jar \
    && /opt/keycloak/bin/kc.sh build --db="$KC_DB" --health-enabled=true --vault=file \
    && mkdir -p /opt/keycloak/data/import /opt/keycloak/vault
ENV KC_VAULT_DIR=/opt/keycloak/vault
CMD ["start", "--optimized"]
