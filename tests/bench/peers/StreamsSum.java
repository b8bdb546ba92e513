import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.util.Arrays;
import java.util.Properties;
import java.util.UUID;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicLong;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StoreQueryParameters;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.state.QueryableStoreTypes;
import org.apache.kafka.streams.state.ReadOnlyKeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Kafka Streams' sum by key. peer_runner.py has the protocol.
 *
 * <p>It gets a thread for each core and a cache that holds every key, runs at least once, which is
 * its faster mode, and commits as often as ksketch checkpoints by default.
 */
public class StreamsSum {
    public static void main(String[] arguments) throws Exception {
        String address = arguments[0], topic = arguments[1], folder = arguments[3];
        long records = Long.parseLong(arguments[2]);
        var input = new BufferedReader(new InputStreamReader(System.in));
        String[] asked = input.readLine().split(" ");

        var settings = new Properties();
        settings.put("bootstrap.servers", address);
        settings.put("application.id", UUID.randomUUID().toString());
        settings.put("state.dir", folder);
        settings.put("num.stream.threads", Runtime.getRuntime().availableProcessors());
        settings.put("commit.interval.ms", 10_000);
        settings.put("statestore.cache.max.bytes", 256L << 20);
        settings.put("consumer.fetch.max.wait.ms", 10);

        var store = arguments[4].equals("memory")
                ? Stores.inMemoryKeyValueStore("totals")
                : Stores.persistentTimestampedKeyValueStore("totals");
        var seen = new AtomicLong();
        var done = new CountDownLatch(1);
        var builder = new StreamsBuilder();
        var updates = builder.stream(topic, Consumed.with(Serdes.String(), Serdes.String()));
        updates.mapValues(value -> Long.parseLong(value))
                .groupByKey()
                .reduce(Long::sum, Materialized.<String, Long>as(store)
                        .withKeySerde(Serdes.String())
                        .withValueSerde(Serdes.Long()));
        // A record goes down this branch after it has been added.
        updates.foreach((key, value) -> {
            long count = seen.incrementAndGet();
            if (count == 1) System.out.println("started");
            if (count == records) done.countDown();
        });

        var streams = new KafkaStreams(builder.build(), settings);
        streams.start();
        done.await();
        System.out.println("done");
        ReadOnlyKeyValueStore<String, Long> totals = streams.store(
                StoreQueryParameters.fromNameAndType("totals", QueryableStoreTypes.keyValueStore()));
        System.out.println(Arrays.stream(asked).map(totals::get).toList());
        input.readLine();
        Runtime.getRuntime().halt(0);
    }
}
