import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Map;
import java.util.Properties;
import org.apache.skywalking.oap.server.library.module.ApplicationConfiguration;
import org.apache.skywalking.oap.server.library.module.ModuleManager;
import org.yaml.snakeyaml.Yaml;

/** Boots the modules in application.yml, since 6.5.0's own starter cannot be resolved. */
public class Start {
    @SuppressWarnings("unchecked")
    public static void main(String[] args) {
        try {
            var modules = (Map<String, Map<String, Map<String, Object>>>)
                new Yaml().load(Files.readString(Path.of("application.yml")));
            var configuration = new ApplicationConfiguration();
            modules.forEach((module, providers) -> providers.forEach((provider, settings) -> {
                var properties = new Properties();
                properties.putAll(settings);
                configuration.addModule(module).addProviderConfiguration(provider, properties);
            }));
            new ModuleManager().init(configuration);
        } catch (Throwable failure) {
            failure.printStackTrace();
            // Threads of the modules already started would keep the JVM alive.
            System.exit(1);
        }
    }
}
