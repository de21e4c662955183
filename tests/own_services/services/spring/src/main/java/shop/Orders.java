package shop;

import java.util.List;
import java.util.Map;
import org.springframework.beans.factory.annotation.Value;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.context.annotation.Bean;
import org.springframework.http.HttpStatus;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.core.GrantedAuthority;
import org.springframework.security.core.authority.AuthorityUtils;
import org.springframework.security.oauth2.jwt.Jwt;
import org.springframework.security.oauth2.jwt.JwtDecoder;
import org.springframework.security.oauth2.jwt.JwtValidators;
import org.springframework.security.oauth2.jwt.NimbusJwtDecoder;
import org.springframework.security.oauth2.server.resource.authentication.JwtAuthenticationToken;
import org.springframework.security.web.SecurityFilterChain;
import org.springframework.web.bind.annotation.GetMapping;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestBody;
import org.springframework.web.bind.annotation.ResponseStatus;
import org.springframework.web.bind.annotation.RestController;

/** A Spring Boot resource server, with Spring Security's own validator for RFC 9068. */
@SpringBootApplication
@RestController
public class Orders {
    public static void main(String[] arguments) {
        SpringApplication.run(Orders.class, arguments);
    }

    @GetMapping("/hours")
    Map<String, Boolean> hours() {
        return Map.of("open", true);
    }

    @GetMapping("/orders")
    List<String> orders() {
        return List.of();
    }

    @PostMapping("/orders")
    @ResponseStatus(HttpStatus.CREATED)
    Map<String, String> place(@RequestBody Map<String, String> order) {
        return order;
    }

    @Bean
    JwtDecoder decoder(
            @Value("${JWKS_URL}") String keys, @Value("${ISSUER}") String issuer, @Value("${AUDIENCE}") String audience) {
        NimbusJwtDecoder decoder = NimbusJwtDecoder.withJwkSetUri(keys).build();
        decoder.setJwtValidator(JwtValidators.createAtJwtValidator().issuer(issuer).audience(audience).build());
        return decoder;
    }

    @Bean
    SecurityFilterChain guard(HttpSecurity http) throws Exception {
        return http.authorizeHttpRequests(requests -> requests
                        .requestMatchers("/hours").permitAll()
                        .anyRequest().hasAuthority("clerk"))
                .csrf(csrf -> csrf.disable())
                .oauth2ResourceServer(server -> server.jwt(
                        jwt -> jwt.jwtAuthenticationConverter(token -> new JwtAuthenticationToken(token, roles(token)))))
                .build();
    }

    @SuppressWarnings("unchecked")
    private static List<GrantedAuthority> roles(Jwt token) {
        Map<String, Object> access = token.getClaimAsMap("realm_access");
        return AuthorityUtils.createAuthorityList(access == null ? List.of() : (List<String>) access.get("roles"));
    }
}
