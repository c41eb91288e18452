package attp.keycloak;

import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.util.Map;
import java.util.Optional;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;

class SettingsTest {
  private static Settings settings(Map<String, String> config, Map<String, String> environment)
      throws NoClaim {
    return new Settings(config, environment::get);
  }

  @Test
  void theDefaultIsLiveAndFailsClosed() throws NoClaim {
    Settings settings = settings(Map.of("attp.mode", ""), Map.of());
    assertFalse(settings.rolesOnly);
    assertFalse(settings.l0OnOutage);
    assertFalse(settings.serviceAccountsOnly);
    assertEquals("http://127.0.0.1:8470/v1/mapper/claims", settings.endpoint.toString());
  }

  @Test
  void theUrlSettingComesBeforeTheEnvironment() throws NoClaim {
    Map<String, String> environment = Map.of("ATTP_AUTHORITY_URL", "http://my_authority:8470");
    assertEquals(
        "http://my_authority:8470/v1/mapper/claims",
        settings(Map.of(), environment).endpoint.toString());
    assertEquals(
        "https://a.example/attp/v1/mapper/claims",
        settings(Map.of("attp.authority.url", " https://a.example/attp/ "), environment)
            .endpoint
            .toString());
  }

  @ParameterizedTest
  @CsvSource({
    "attp.mode, roles",
    "attp.on.outage, allow",
    "attp.authority.url, a.example:8470",
    "attp.authority.url, ftp://a.example",
    "attp.authority.url, http://user:password@a.example",
    "attp.authority.url, http://a.example?x=",
    "attp.authority.url, http://a example",
    "attp.connect.timeout.ms, 0",
    "attp.read.timeout.ms, 2s",
    "attp.read.timeout.ms, 60001",
    "attp.client.secret.env, KC_DB_PASSWORD",
  })
  void aWrongSettingIsNamed(String key, String value) {
    NoClaim error = assertThrows(NoClaim.class, () -> settings(Map.of(key, value), Map.of()));
    assertEquals(NoClaim.Reason.MISCONFIGURED, error.reason());
    assertTrue(error.getMessage().contains(key), error.getMessage());
  }

  @Test
  void scopesAreTidied() throws NoClaim {
    assertEquals("a,b,c", settings(Map.of("attp.scopes", ",a, b c,"), Map.of()).scopes);
  }

  @Test
  void anEmptySecretIsReadFromTheEnvironment() throws NoClaim {
    Map<String, String> environment = Map.of("ATTP_MAPPER_SECRET", "one", "ATTP_MAPPER_B", "two");
    assertEquals("one", settings(Map.of(), environment).secret(Optional::of));
    assertEquals(
        "two",
        settings(Map.of("attp.client.secret.env", "ATTP_MAPPER_B"), environment)
            .secret(Optional::of));
    NoClaim unset =
        assertThrows(NoClaim.class, () -> settings(Map.of(), Map.of()).secret(Optional::of));
    assertTrue(unset.getMessage().contains("ATTP_MAPPER_SECRET is not set"), unset.getMessage());
  }

  @Test
  void aVaultReferenceIsResolvedOrRefused() throws NoClaim {
    Settings settings =
        settings(
            Map.of("attp.client.secret", "${vault.attp}"), Map.of("ATTP_MAPPER_SECRET", "other"));
    assertEquals("kept", settings.secret(reference -> Optional.of("\uFEFFkept\r\n")));
    assertThrows(NoClaim.class, () -> settings.secret(reference -> Optional.empty()));
    assertThrows(NoClaim.class, () -> settings.secret(Optional::of));
  }
}
