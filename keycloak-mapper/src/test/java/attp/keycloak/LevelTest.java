package attp.keycloak;

import static org.junit.jupiter.api.Assertions.assertEquals;

import java.util.List;
import java.util.Map;
import org.junit.jupiter.api.Test;

class LevelTest {
  @Test
  void theHighestRoleWinsInEitherSpelling() {
    assertEquals(Level.L3, Level.highestIn(List.of("attp-l1", "mcps-l3", "attp-l2")));
    assertEquals(Level.L4, Level.highestIn(List.of("attp-l4", "mcps-l0")));
  }

  @Test
  void aRoleThatOnlyLooksLikeALevelGivesNone() {
    assertEquals(Level.L0, Level.highestIn(List.of("attp-l5", "attp-l40", "ATTP-L4", "x-attp-l4")));
  }

  @Test
  void theClaimHasTheProtocolsShape() {
    assertEquals(
        Map.of(
            "trust_level",
            2,
            "trust_label",
            "L2 -- Standard",
            "payment_enabled",
            true,
            "tx_limit",
            10_000L,
            "day_limit",
            50_000L,
            "scopes",
            "a,b",
            "protocol_version",
            "1.0"),
        Level.L2.claim("a,b"));
    assertEquals(false, Level.L0.claim("").get("payment_enabled"));
  }
}
